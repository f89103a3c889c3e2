"""Rebuild the tables of docs/quality.md: LINFBP_DATA=... python -m bench.quality."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import scipy.io
import scipy.stats
import torch

import linfbp_triton as lf

from ..tables import markdown
from . import clinical
from .studies import (
    FOURIER,
    HEADLINE_VIEWS,
    LEARNED_FILTER,
    LINEAR,
    SWEEP_STEPS,
    Learned,
    Method,
    Scan,
    scores,
)

# The paper's gains over linear FBP in dB, of F-LInFBP and L-LInFBP.
PAPER_GAINS = {
    Scan(36): (3.17, 3.00),
    Scan(72): (2.71, 2.67),
    Scan(100): (2.25, 2.23),
    Scan(145): (1.89, 1.89),
    Scan(290): (1.40, 1.34),
    Scan(360): (1.55, 1.33),
    Scan(720): (4.72, 3.68),
    Scan(1152): (4.39, 2.61),
    Scan(290, low_dose=True): (2.03, 2.02),
    Scan(720, low_dose=True): (1.03, 0.81),
    Scan(290, filter="cosine"): (0.69, 0.66),
    Scan(290, n_bins=1472): (2.37, 2.27),
    Scan(290, n_bins=368): (3.29, 2.97),
    Scan(1152, changed=True): (0.10, 0.52),
}
BASELINES: dict[str, Method] = {
    "Nearest": "nearest",
    "Cubic": "cubic",
    "Hann": "hann",
    "Learned filter": LEARNED_FILTER,
    "Views interpolated": "views",
}
ALL_METRICS = ("psnr", "nmse", "ssim", "fsim")


def psnr(scan: Scan, method: Method) -> np.ndarray:
    return np.array(scores(scan, method)["psnr"])


def spread(values: np.ndarray, style: str = "+.2f") -> str:
    return f"{values.mean():{style}} ± {values.std(ddof=1):{style.lstrip('+')}}"


def gain(scan: Scan, method: Method) -> str:
    """Over linear FBP. A dagger marks a gain that a paired test cannot tell from none."""
    differences = psnr(scan, method) - psnr(scan, "linear")
    return spread(differences) + "†" * bool(scipy.stats.wilcoxon(differences).pvalue >= 0.01)


def baseline_rows(scan: Scan) -> dict[str, str]:
    return {"Scan": scan.name, "Linear FBP": spread(psnr(scan, "linear"), ".2f")} | {
        name: gain(scan, method) for name, method in BASELINES.items()
    }


def paper_rows() -> Iterator[dict[str, str]]:
    for scan, published in PAPER_GAINS.items():
        beyond_filter = psnr(scan, LINEAR) - psnr(scan, LEARNED_FILTER)
        yield {
            "Scan": scan.name,
            "F-LInFBP": gain(scan, FOURIER),
            "Paper's F": f"{published[0]:+.2f}",
            "L-LInFBP": gain(scan, LINEAR),
            "Paper's L": f"{published[1]:+.2f}",
            "L over learned filter": f"{beyond_filter.mean():+.2f}",
            "p": f"{scipy.stats.wilcoxon(beyond_filter).pvalue:.1g}",
        }


def variant_rows() -> Iterator[dict[str, str]]:
    variants = [
        Learned(basis, k, steps=SWEEP_STEPS)
        for basis, ks in (("fourier", (1, 3)), ("linear", (1, 2, 5)))
        for k in ks
    ]
    variants += [Learned("linear", 2, weight, steps=SWEEP_STEPS) for weight in (1e-3, 0.1, 10)]
    variants.append(Learned("linear", 5, layers=4, steps=400))
    for v in variants:
        yield {
            "Basis": v.basis,
            "Functions": str(2 * v.k + 1),
            "Layers": str(v.layers),
            "Steps": str(v.steps),
            "GDL weight": f"{v.gdl_weight:g}",
            "Gain": gain(Scan(290), v),
        }


def shipped_rows() -> Iterator[dict[str, str]]:
    for scan in (Scan(views, low) for low in (False, True) for views in HEADLINE_VIEWS):
        plain, learned = (scores(scan, method, ALL_METRICS) for method in ("linear", "pretrained"))
        row = {"Scan": scan.name, "Gain": spread(np.subtract(learned["psnr"], plain["psnr"]))}
        row["p"] = f"{scipy.stats.wilcoxon(learned['psnr'], plain['psnr']).pvalue:.1g}"
        for name, style in zip(ALL_METRICS, (".2f", ".4f", ".3f", ".3f"), strict=True):
            row[name.upper()] = " → ".join(
                f"{np.mean(side[name]):{style}}" for side in (plain, learned)
            )
        yield row


@torch.no_grad()
def measured_rows() -> Iterator[dict[str, str]]:
    """Every seventh view of the HTC scan, against the FBP of all of them, in the field of view."""
    file = scipy.io.loadmat(
        clinical.data_folder() / "measured/htc2022_ta_full.mat", simplify_cells=True
    )
    sinogram = torch.from_numpy(file["CtDataFull"]["sinogram"]).float()
    full = lf.FanBeam(
        image_shape=(512, 512),
        pixel_size=0.148322,
        angles=np.radians(np.arange(721) / 2),
        n_bins=560,
        bin_width=0.2,
        source_to_origin=410.66,
        source_to_detector=553.74,
    )
    thin = dataclasses.replace(full, angles=full.angles[::7])
    inside = torch.hypot(*torch.meshgrid([torch.arange(512) - 255.5] * 2, indexing="ij")) < 256
    truth = lf.fbp(sinogram, full)[inside][None]
    network = lf.CoefficientNetwork(4, layers=1)
    for name, image in {
        "Linear FBP": lf.fbp(sinogram[::7], thin),
        "Hann": lf.fbp(sinogram[::7], thin, filter="hann"),
        "Views interpolated": lf.LInFBP(thin, k=0, subviews=4, network=network)(sinogram[::7]),
        "Shipped, normal dose": lf.load_pretrained(thin)(sinogram[::7]),
        "Shipped, low dose": lf.load_pretrained(thin, dose="low")(sinogram[::7]),
    }.items():
        yield {"Method": name, "PSNR": f"{lf.metrics.psnr(image[inside][None], truth):.2f}"}


def main() -> None:
    tables = {
        "The paper's models": paper_rows(),
        "Baselines": map(baseline_rows, PAPER_GAINS),
        "Variants at 290 views": variant_rows(),
        "Shipped models": shipped_rows(),
        "A measured scan": measured_rows(),
    }
    text = "\n".join(f"## {title}\n\n{markdown(rows)}" for title, rows in tables.items())
    (clinical.OUT / "quality.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
