from torchbiq import manifolds, optim
from torchbiq.eigen.biquadratic import m_eig
from torchbiq.forms import *
from torchbiq.optim import Status
from torchbiq import bounds, gallery
from torchbiq.eigen.symmetric import z_eig
from torchbiq.eigen.spectrum import z_spectrum, m_spectrum
from torchbiq.certificate import *
from torchbiq.structure import classify
