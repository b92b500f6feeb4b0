from evals.admin import calibration, datasets, experiments, records

__all__ = ["calibration", "datasets", "experiments", "records"]
