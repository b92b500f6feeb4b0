"""An optional sentence embedding, by which kinds are learned from meaning as well as words."""

import logging
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np
from django.conf import settings

from jobs.lib.text import clean_text
from jobs.triage.graph.evidence import read_evidence

logger = logging.getLogger(__name__)

# Embeddings are stored, so another model or revision would need a migration that empties them.
_MODEL = "Xenova/all-MiniLM-L6-v2"
_REVISION = "751bff37182d3f1213fa05d7196b954e230abad9"
_MOST_TOKENS = 128
_MOST_CHARACTERS = 1500


def embed(title: str, body: str) -> bytes:
    """Return the vectors of the title and of the prose, or nothing where there is no model."""
    if not settings.AGENTOPS_KIND_EMBEDDING or (model := _load()) is None:
        return b""
    tokenizer, session = model
    vectors = []
    for text in (title, read_evidence(title, body).prose):
        ids = np.array([tokenizer.encode(clean_text(text[:_MOST_CHARACTERS])).ids], dtype=np.int64)
        given = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
        vector = session.run(None, given)[0][0].mean(axis=0)
        vectors.append(vector / np.linalg.norm(vector))
    return np.array(vectors, dtype="<f2").tobytes()


@cache
def _load() -> tuple[Any, Any] | None:
    try:
        runtime, hub = import_module("onnxruntime"), import_module("huggingface_hub")
        download = partial(hub.hf_hub_download, _MODEL, revision=_REVISION)
        tokenizer = import_module("tokenizers").Tokenizer.from_file(download("tokenizer.json"))
        options = runtime.SessionOptions()
        options.intra_op_num_threads = 1  # the cores are shared with other jobs
        session = runtime.InferenceSession(download("onnx/model_quantized.onnx"), options)
    except Exception as error:  # three libraries and a download, and no job should fail for them
        logger.warning(
            "AGENTOPS_KIND_EMBEDDING needs the embeddings extra, and %s from huggingface.co. "
            "Until a restart, kinds are learned from words alone. The cause: %s",
            _MODEL,
            error,
        )
        return None
    tokenizer.no_padding()
    tokenizer.enable_truncation(_MOST_TOKENS)
    return tokenizer, session
