"""From diffusion signal to brain mask, corrected scan, tensors and QA."""
