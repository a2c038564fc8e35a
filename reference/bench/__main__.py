"""python -m reference.bench [--full] [part ...]"""

import argparse

from threadpoolctl import threadpool_limits

from reference.bench import (
    ablation,
    estimator,
    features,
    flaws,
    growth,
    modelling,
    penalties,
    real_time,
    solver,
    stopping,
    volume,
    weather,
    whole_model,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="by default, all")
    parser.add_argument("--full", action="store_true", help="conic backends at L = 128 too: slow")
    options = parser.parse_args()
    parts = {
        "solver": lambda: solver.backends(options.full),
        "penalties": penalties.main,
        "paths": solver.paths,
        "stopping": stopping.main,
        "modelling": modelling.main,
        "whole-model": whole_model.main,
        "rules": ablation.admm,
        "stages": ablation.default,
        "estimator": estimator.main,
        "features": features.main,
        "flaws": flaws.main,
        "weather": weather.main,
        "growth": growth.main,
        "volume": volume.main,
        "real-time": real_time.main,
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"parts must be among {', '.join(parts)}; got {', '.join(unknown)}")
    with threadpool_limits(1):
        for name in options.parts or parts:
            parts[name]()


if __name__ == "__main__":
    main()
