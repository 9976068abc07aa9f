"""One small simulator behind each protocol. The first argument chooses."""

import json
import sys


def cost(own, shared):
    return (own - 2) ** 2 + (shared - own / 2) ** 2 + 0.1 * (shared - 1) ** 4


def numbers(path):
    with open(path) as file:
        return [float(word) for word in file.read().split()]


def write(path, text):
    with open(path, "w") as file:
        file.write(text)


kind, *arguments = sys.argv[1:]
if kind == "arguments":
    print("cost", repr(cost(*map(float, arguments))).replace(".", ","))
elif kind == "deck":
    own, shared = map(float, sys.stdin.read().split())
    write("deck.out", f"cost = {numbers('factor.txt')[0] * cost(own, shared)!r}\n")
    print(f"flows = {own!r} {shared!r}\nstage {own!r}\nstage {2 * own!r}")
    print(json.dumps({"units": [{"duty": 3 * own}]}))
    sys.exit(1)
elif kind == "nomad":
    own, shared = numbers(arguments[0])
    print(cost(own, shared), own - 1.5)
elif kind == "dakota":
    with open(arguments[0]) as file:
        stated = {words[1]: words[3] for words in map(str.split, file) if len(words) == 5}
    own, shared = float(stated["d"]), float(stated["s"])
    write(arguments[1], f"{cost(own, shared)!r} mass\n{own - 9!r} stress\n")
elif kind == "pest":
    own, shared = numbers("model.in")
    write("model.out", f"{own!r} {shared - own / 2!r}\n")
elif kind == "worker":
    for line in sys.stdin:
        print("@result", cost(*map(float, line.split())), flush=True)
