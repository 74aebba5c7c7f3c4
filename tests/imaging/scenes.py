import numpy as np
import torch
from skimage import data

from scripts import phantoms
from torchlmc import imaging, linops

PSF = phantoms.bell(1.5, 1.5)
PHOTO = phantoms.photograph("camera")[100:164, 200:264]


def noisy(truth, sigma=1.0, psf=PSF):
    return np.random.default_rng(0).normal(phantoms.blurred(truth, psf), sigma)


def crop(name, top, left, side):
    return torch.tensor(getattr(data, name)()[top : top + side, left : left + side]).float()


def observed(side=40, sigma=2.0):
    """(y, psf, truth) of a part of `camera` that runs past the frame."""
    scene, psf = crop("camera", 100, 200, side + 2), linops.box_kernel(3)
    y = linops.Blur(psf, "valid")(scene)
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return y + sigma * noise, psf, scene[1:-1, 1:-1]


def deconvolve(*arguments, **options):
    return imaging.deconvolve(*arguments, progress=False, **options)


def restore(*arguments, **options):
    return imaging.restore(*arguments, progress=False, **options)


def psnr(image, truth):
    return imaging.psnr(torch.as_tensor(image).double(), torch.as_tensor(truth).double())


def ome_with_an_objective():
    """The arguments of `tifffile.imwrite` for a small stack with a 1.4 oil lens, at 520 nm."""
    description = """<?xml version="1.0" encoding="UTF-8"?>
<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">
<Instrument ID="Instrument:0"><Objective ID="Objective:0" LensNA="1.4" Immersion="Oil"/>
</Instrument><Image ID="Image:0"><ObjectiveSettings ID="Objective:0" RefractiveIndex="1.518"/>
<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint16" SizeX="24" SizeY="20" SizeZ="6"
 SizeC="1" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" PhysicalSizeZ="0.25">
<Channel ID="Channel:0:0" SamplesPerPixel="1" EmissionWavelength="520"/>
<TiffData PlaneCount="6"/></Pixels></Image></OME>"""
    values = np.random.default_rng(0).poisson(50, (6, 20, 24)).astype("u2")
    return {"data": values, "description": description, "metadata": None}
