from .api import Status as Status
from .api import fisher_information as fisher_information
from .api import fit as fit
from .api import log_likelihood as log_likelihood
from .deletion import leave_one_out as leave_one_out
from .eql import extended_quasi_likelihood as extended_quasi_likelihood
from .mixture import MixtureParameters as MixtureParameters
from .mixture import fit_mixture as fit_mixture
