"""Formulas, data frames and arrays to checked input for the models: the one way in."""

from jaxglm.engine.padding import aligned_zeros, bucket, pad
from jaxglm.formula.build import build_frame, frame_from_arrays, frame_without_response
from jaxglm.formula.frame import ModelFrame
from jaxglm.formula.messages import quote
from jaxglm.formula.new_rows import NewRows
from jaxglm.formula.predictor import Predictor
from jaxglm.formula.response import Response

__all__ = [
    "ModelFrame",
    "NewRows",
    "Predictor",
    "Response",
    "aligned_zeros",
    "bucket",
    "build_frame",
    "frame_from_arrays",
    "frame_without_response",
    "pad",
    "quote",
]
