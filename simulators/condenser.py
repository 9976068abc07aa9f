"""A condenser cooled by brackish water. Usage: condenser.py MATERIAL VAPOUR TEMPERATURE VELOCITY

The vapour is in kmol/h and °C, and the water in m/s. Prints the tubes' wear and the cost.
"""

import sys

# The price of a square metre in k$ a year, the resistance of wall and fouling in m²K/kW, and the wear in mm a
# year at 1 m/s. The figures are made up, but of the usual size.
MATERIALS = {"steel": (0.25, 0.9, 0.16), "cupronickel": (0.45, 0.35, 0.02), "titanium": (0.8, 0.3, 0.001)}

if __name__ == "__main__":
    price, resistance, wear = MATERIALS[sys.argv[1]]
    vapour, temperature, velocity = map(float, sys.argv[2:])
    duty = vapour * 30_800 / 3600
    area = duty * (0.6 + resistance + 0.25 / velocity**0.8) / (temperature - 35)
    print(f"area = {area:.8f} m2")
    print(f"wear = {wear * velocity**2 * 2 ** ((temperature - 80) / 30):.8f} mm/a")
    print(f"cost = {price * area + 0.01 * area * velocity**3:.8f} k$/a")
