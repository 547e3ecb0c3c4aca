"""GLMs with a quasi-likelihood, or with a variance that is estimated too."""
