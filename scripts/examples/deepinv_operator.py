"""Super-resolution with error bars, through one of deepinv's operators. Needs deepinv."""

import deepinv
import torch
from skimage import data

from scripts import common
from torchlmc import imaging, linops


class FromDeepinv(linops.LinearOperator):
    """Any of deepinv's linear physics. Both libraries hold images as (batch, C, H, W)."""

    def __init__(self, physics):
        super().__init__()
        self.physics = physics

    def forward(self, x):
        return self.physics.A(x)

    def adjoint(self, y):
        return self.physics.A_adjoint(y)


def main():
    options = common.parser(__doc__, "deepinv_operator").parse_args()
    torch.manual_seed(0)
    side = 32 if options.quick else 192
    truth = torch.tensor(data.camera())[None, 64 : 64 + side, 160 : 160 + side].float()
    operator = FromDeepinv(deepinv.physics.Downsampling(truth.shape, filter="bicubic", factor=2))
    y = operator(truth[None])[0]
    y = y + 2 * torch.randn_like(y)
    post = imaging.deconvolve(y, operator, sigma=2.0, draws=300 if options.quick else 2000)
    enlarged = linops.Downsample(2).adjoint(4 * y)
    print(f"PSNR: {imaging.psnr(enlarged, truth):.2f} dB enlarged, ", end="")
    print(f"{imaging.psnr(post.mean, truth):.2f} dB restored")
    imaging.write_results(post, options.out, title="Super-resolution", force=True)


if __name__ == "__main__":
    main()
