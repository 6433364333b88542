"""The long run: `python -m tests.laws --models 20000`.

It goes on past a broken law, and prints the command that shows the failure again with the fewest choices. The models
are numbered, so `--first` divides a run among machines or days. Ctrl-C prints the counts so far.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import gc
import random
import sys
import time
import traceback
from collections import Counter, defaultdict
from contextlib import suppress
from functools import partial
from multiprocessing import Pool

import pandas as pd

from tests.laws.answers import ALWAYS, CALLS, REFUSED
from tests.laws.laws import LAWS, MOST
from tests.laws.models import Model, draw


def failure(name, model):
    """What went wrong, or None."""
    try:
        LAWS[name].check(model)
    except AssertionError as error:
        return str(error)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        place = [frame for frame in frames if "lwdid_formula" in frame.filename or frame is frames[0]][-1]
        return f"{type(error).__name__} at {place.filename}:{place.lineno}\n{error}"
    return None


def shrunk(name, model, message):
    """Take away each choice without which the same answer still fails."""
    trials = [{"only": change} for kind, change in model.tally if kind == "change"]
    trials += [{choice: None} for choice in reversed(model.choices) if choice not in ("seed", *LAWS[name].fixed)]
    for trial in trials:
        smaller = Model(model.but(**trial).choices)
        if smaller.is_coherent() and not (model.has("only") and "only" in trial):
            found = failure(name, smaller)
            if found and found.split()[0] == message.split()[0]:
                model, message = smaller, found
    return model, message


def reported(name, model, message, shrink):
    if shrink:
        model, message = shrunk(name, model, message)
    return f"python -m tests.laws {name} {model.words}\n{message}".replace("\n", "\n    ")


def try_one(names, fixed, shrink, number):
    started, rng = time.process_time(), random.Random(number)
    name = rng.choices(names, [LAWS[name].share for name in names])[0]
    model = draw(rng.randrange, fixed | LAWS[name].fixed)
    message = failure(name, model)
    tally, seconds = model.tally, time.process_time() - started
    return name, tally, seconds, message and reported(name, model, message, shrink)


def search(names, fixed, arguments):
    by_law, by_call = defaultdict(Counter), defaultdict(Counter)
    numbers = range(arguments.first, arguments.first + arguments.models)
    with Pool(arguments.jobs) as pool, suppress(KeyboardInterrupt):
        results = pool.imap_unordered(partial(try_one, names, fixed, not arguments.no_shrink), numbers, 5)
        for done, (name, tally, seconds, report) in enumerate(results, 1):
            fits = {"fitted": tally["fit", "answered"], "refused": tally["fit", REFUSED]}
            for row in (name, "all"):
                by_law[row].update(drawn=1, **fits, broken=int(bool(report)), seconds=seconds)
            for call in (*ALWAYS, *CALLS):
                by_call[call].update(answered=tally[call, "answered"], refused=tally[call, REFUSED])
            if report:
                print(report, flush=True)
            if done % 250 == 0:
                print("So far:", ", ".join(f"{count:.0f} {what}" for what, count in by_law["all"].items()), flush=True)
    laws = pd.DataFrame(by_law).T.reindex([name for name in (*names, "all") if name in by_law]).round().astype(int)
    laws["share fitted"] = (laws["fitted"] / laws["drawn"]).round(2)
    print(pd.DataFrame(by_call).T.to_string(), laws.to_string(), sep="\n\n")
    return int(laws.loc["all", "broken"] > 0 or laws.loc["all", "share fitted"] < MOST)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.laws", description=__doc__)
    parser.add_argument(
        "words", nargs="*", help="laws to try, and choices such as weights=w, or call= for none; seed= names one model"
    )
    parser.add_argument("--models", type=int, default=1000)
    parser.add_argument("--first", type=int, default=0, help="the number of the first model")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--no-shrink", action="store_true", help="print a failing model as it was drawn")
    arguments = parser.parse_args()
    gc.set_threshold(50_000)  # as in conftest.py
    names = [word for word in arguments.words if "=" not in word] or list(LAWS)
    if unknown := set(names) - set(LAWS):
        parser.error(f"{unknown.pop()} is not one of {', '.join(LAWS)}")
    choices = dict(word.split("=", 1) for word in arguments.words if "=" in word)
    if "seed" not in choices:
        return search(names, {name: value or None for name, value in choices.items()}, arguments)
    model, broken = Model(choices), 0
    print(model.formula)
    for name in names:
        message = failure(name, model)
        print(reported(name, model, message, not arguments.no_shrink) if message else f"{name} holds.")
        broken += bool(message)
    return int(broken > 0)


if __name__ == "__main__":
    sys.exit(main())
