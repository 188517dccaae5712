"""The kinds of `aloha_mri.data.encoding.Encoding`, each with the function that plans its completion."""
