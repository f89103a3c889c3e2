"""The paper's tables: LINFBP_DATA=... python -m bench.quality.paper."""

import dataclasses
from collections.abc import Iterator

import scipy.stats

from .results import report, spread
from .studies import FOURIER, LEARNED_FILTER, LINEAR, SWEEP_STEPS, Learned, Method, Scan, psnr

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
# Its PSNR of linear FBP, for the scans that are also tried with a misaligned detector.
PAPER_LINEAR = {
    Scan(290): 35.00,
    Scan(360): 36.98,
    Scan(720): 40.59,
    Scan(1152): 41.23,
    Scan(290, n_bins=368): 32.68,
}
# Its PSNR at 1152 views, in the geometry of training and in the changed one.
PAPER_CHANGED: dict[str, tuple[Method, float, float]] = {
    "Linear FBP": ("linear", 41.2, 36.1),
    "F-LInFBP": (FOURIER, 45.6, 36.2),
    "L-LInFBP": (LINEAR, 43.8, 36.7),
    "DSigNet": ("dsignet", 41.5, 29.0),
}


def gain(scan: Scan, method: Method) -> str:
    """Over linear FBP. A dagger marks a gain that a paired test cannot tell from none."""
    differences = psnr(scan, method) - psnr(scan, "linear")
    return spread(differences) + "†" * bool(scipy.stats.wilcoxon(differences).pvalue >= 0.01)


def _beside_the_papers(scan: Scan) -> dict[str, str]:
    fourier, linear = PAPER_GAINS[dataclasses.replace(scan, misaligned=False)]
    return {
        "F-LInFBP": gain(scan, FOURIER),
        "Paper's F": f"{fourier:+.2f}",
        "L-LInFBP": gain(scan, LINEAR),
        "Paper's L": f"{linear:+.2f}",
    }


def aligned_rows() -> Iterator[dict[str, str]]:
    for scan in PAPER_GAINS:
        yield {
            "Scan": scan.name,
            **_beside_the_papers(scan),
            "Learned filter": gain(scan, LEARNED_FILTER),
        }


def misaligned_rows() -> Iterator[dict[str, str]]:
    for aligned, published in PAPER_LINEAR.items():
        scan = dataclasses.replace(aligned, misaligned=True)
        yield {
            "Scan": aligned.name,
            "FBP, aligned": f"{psnr(aligned, 'linear').mean():.2f}",
            "FBP, misaligned": f"{psnr(scan, 'linear').mean():.2f}",
            "Paper's FBP": f"{published:.2f}",
            **_beside_the_papers(scan),
        }


def changed_rows() -> Iterator[dict[str, str]]:
    for name, (method, before, after) in PAPER_CHANGED.items():
        ours = (psnr(Scan(1152, changed=changed), method).mean() for changed in (False, True))
        yield {
            "Method": name,
            "Ours": " → ".join(f"{value:.1f}" for value in ours),
            "Paper's": f"{before:.1f} → {after:.1f}",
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


if __name__ == "__main__":
    tables = {
        "Aligned": aligned_rows(),
        "Misaligned by half a bin": misaligned_rows(),
        "A changed geometry": changed_rows(),
        "Variants at 290 views": variant_rows(),
    }
    report("paper", tables)
