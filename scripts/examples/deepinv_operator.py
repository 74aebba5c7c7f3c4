"""Super-resolution with error bars, through one of deepinv's operators. Needs deepinv."""

import deepinv
import torch
from skimage import data

from scripts import common
from torchlmc import imaging, linops


def main():
    options = common.parser(__doc__, "deepinv_operator").parse_args()
    torch.manual_seed(0)
    side = 32 if options.quick else 192
    truth = torch.tensor(data.camera())[None, 64 : 64 + side, 160 : 160 + side].float()
    operator = deepinv.physics.Downsampling(truth.shape, filter="bicubic", factor=2)
    y = operator.A(truth[None])
    y = y + 2 * torch.randn_like(y)
    post = imaging.restore(y, operator, noise=imaging.Gaussian(2.0))
    enlarged = linops.Downsample(2).adjoint(4 * y[0])
    print(f"PSNR: {imaging.psnr(enlarged, truth):.2f} dB enlarged, ", end="")
    print(f"{imaging.psnr(post.mean[0], truth):.2f} dB restored")
    imaging.write_results(post, options.out, title="Super-resolution", force=True)


if __name__ == "__main__":
    main()
