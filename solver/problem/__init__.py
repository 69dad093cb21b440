"""From model, bath and settings to the engine's input, with its defaults and cost."""
