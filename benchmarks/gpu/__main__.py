"""Compile the solvers for two cards, with none present. Nothing runs, so there are no times.

make gpu-compile [CASES="lcs1 osborne"] installs the compiler and calls this. A card's name among
the cases, such as 4090, leaves the other card out.
"""

import sys

from benchmarks.gpu.cards import CARDS, USABLE_SHARE, compiled_for, demands
from benchmarks.gpu.programs import CASES, FULL_SIZE, planning_for_a_card

_MOST_ERROR, _JUDGED_BYTES = 0.3, 5e8


def main(names: list[str]) -> int:
    """The number of programs that do not fit, swap in loops, or are estimated over 30% out."""
    cards = [card for card in CARDS if card.name.split()[-1] in names] or CARDS
    names = [name for name in names if all(name != card.name.split()[-1] for card in CARDS)]
    if unknown := set(names) - set(CASES):
        sys.exit(f"There is no case {unknown.pop()}, only {', '.join(CASES)}.")
    print("Compiled and not run. Memory is in GB, and launches are for one pass of each loop.\n")
    print("| Solver | Precision | Card | Arrays | Peak | Estimate | Kernels | Launches | |")
    print("|---" * 9 + "|")
    faults = 0
    for case in [CASES[name] for name in names] or FULL_SIZE:
        for precision in ("float64", "float32"):
            with planning_for_a_card():
                for name, function, arguments, estimate in case(precision):
                    for card in cards:
                        found, fault = demands(*compiled_for(card, function, *arguments)), ""
                        peak = found.peak_bytes
                        if peak > USABLE_SHARE * card.memory_bytes:
                            fault = "Does not fit"
                        elif found.compare_and_swaps:
                            fault = f"{found.compare_and_swaps} compare-and-swap loops"
                        elif estimate and max(peak, estimate) > _JUDGED_BYTES:
                            fault = "Estimate is out" * (abs(estimate / peak - 1) > _MOST_ERROR)
                        faults += bool(fault)
                        sizes = (found.argument_bytes, peak, estimate)
                        cells = [name, precision, card.name]
                        cells += [f"{size / 1e9:.2f}" if size else "" for size in sizes]
                        cells += [f"{found.kernels:,}", f"{found.launches:,}", fault]
                        print("|", " | ".join(cells), "|", flush=True)
    return faults


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
