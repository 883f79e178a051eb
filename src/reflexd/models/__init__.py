"""Detectors that run ONNX models."""
