"""Take a design to other programs: ONNX, JSON, VTK and Gymnasium."""
