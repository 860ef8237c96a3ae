"""`sweep doctor`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        default="auto",
        help="auto (the default: every device), cpu, or gpu to fail if there is none",
    )


def execute(arguments: argparse.Namespace) -> int:
    from .._analyses.doctor import try_out
    from .._analyses.known_answers import known_answers
    from .._batch.devices import using
    from .._batch.node import devices_to_try, facts, gpu_summary
    from .._batch.progress import counted, duration

    with using(arguments.device):
        has_gpu, gpus = (False, "not asked for") if arguments.device == "cpu" else gpu_summary()
        for name, text in (facts() | {"gpu": gpus}).items():
            print(f"{name:<11}{text or 'none'}".replace("\n", " "), flush=True)
        print()
        failures, experiments, devices = 0, known_answers(), devices_to_try(arguments.device)
        for place, device in devices.items():
            for name, known in experiments.items():
                faults, first, rate = try_out(known, device)
                failures += bool(faults)
                result = f"right  {rate:>12,.0f} pairs/s, after {duration(first)} to start"
                result = f"FAILED {'; '.join(faults)}" if faults else result
                print(f"{place:<{max(9, *map(len, devices))}}  {name:<9} {result}", flush=True)
    if failures:
        print(f"\nNot ready: {counted(failures, 'trial')} failed. Paste all of this into a bug report.")
    elif arguments.device == "gpu" and not has_gpu:
        print("\nNot ready: there is no GPU. The line `gpu` above says why.")
        return 1
    else:
        print("\nReady." if has_gpu else "\nReady, on the CPU only.")
    return int(failures > 0)
