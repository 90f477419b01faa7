"""From data to a judged result: model choice, stability, the result file and studies."""
