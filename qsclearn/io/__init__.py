"""Files: records in many formats, model files and YAML. Nothing here knows a model."""
