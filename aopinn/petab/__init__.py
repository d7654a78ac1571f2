"""PEtab problems and SBML models, translated to a `Model` and its experiments."""
