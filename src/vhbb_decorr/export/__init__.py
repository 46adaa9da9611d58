"""Models for other programs: as C++, as ONNX, and their transforms for correctionlib."""
