"""A stand-in for your simulator. Any program will do that reads a point from a file and prints its outputs.

If it exits with an error or prints no result, that point has failed and the search goes on.
"""

import math
import sys

with open(sys.argv[1]) as point:
    radius, height = map(float, point.read().split())

area = 2 * math.pi * radius * (radius + height)
volume = math.pi * radius**2 * height

print(area, volume)
