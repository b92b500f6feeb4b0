from langsmith.evaluation import EvaluationResult, run_evaluator


def is_right(outputs, reference_outputs):
    return outputs["capital"] == reference_outputs["capital"]


def length(*, inputs, outputs):
    return {"key": "letters", "score": len(outputs["capital"]), "comment": inputs["country"]}


def older_style(root_run, case):
    return {"results": [{"key": "same", "score": root_run.outputs == case.outputs}]}


async def awaited(outputs):
    return EvaluationResult(key="awaited", score=0.5)


@run_evaluator
def decorated(run, example):
    return {"key": "decorated", "score": run.outputs["capital"] == example.outputs["capital"]}


def raises(outputs):
    outputs.clear()
    raise KeyError("oops")


def not_a_number(outputs):
    return float("nan")


def unknown_argument(answer):
    return 1
