"""Writing a checkpoint's network as an ONNX file."""
