"""Take a design to other programs: C, ONNX, state-space models, JSON, VTK and Gymnasium."""
