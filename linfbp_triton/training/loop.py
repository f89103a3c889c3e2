"""Run the training loop."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import torch
from torch import Tensor, nn

from .._util import checks
from .._util.atomic import PathLike
from .._util.distributed import process_group
from ..metrics import psnr
from ..simulation import simulate_low_dose
from .recipe import FAST, Recipe, learning_rate, loss, make_optimizer
from .resume import match_design, restore_run, save_run
from .sampling import draw, split_by_patient


@dataclass(frozen=True)
class Report:
    """A report gives the state of a training run.

    Args:
        step: The number of steps taken so far.
        loss: The mean loss since the last report.
        validation_psnr: The mean PSNR of the held-out slices in dB, or None if there are none.
    """

    step: int
    loss: float
    validation_psnr: float | None


def _check_data(sinograms: Tensor, images: Tensor, patients: Sequence[str]) -> None:
    for name, stack in (("sinograms", sinograms), ("images", images)):
        checks.float_tensor(name, stack)
        if stack.ndim not in (3, 4) or len(stack) == 0:
            raise ValueError(
                f"{name} must be a stack of 2-D slices or 3-D scans, got {tuple(stack.shape)}"
            )
        for index, item in enumerate(stack):
            if not item.isfinite().all():
                raise ValueError(f"{name} must be finite, got NaN or infinity in slice {index}")
            if stack is images and item.max() <= 0:
                raise ValueError(f"images must hold attenuation, got none above 0 in slice {index}")
    if not len(sinograms) == len(images) == len(patients):
        raise ValueError(
            "each slice needs a sinogram, an image and a patient, got "
            f"{len(sinograms)}, {len(images)} and {len(patients)}"
        )


def _stream_seed(seed: int, number: int) -> int:
    """Give a run's draw its own seed. The CPU keeps 32 bits, and an odd factor keeps runs apart."""
    return (number + 2654435761 * (seed + 1)) % 2**32


def _seed_torch(device: torch.device, seed: int) -> None:
    """Seed what a model draws, such as dropout's masks, so that a resumed run draws the same."""
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


def _uploaded(items: list[Tensor], device: torch.device) -> Tensor:
    """Stack a batch on the device. From pinned memory, the copy does not wait for a GPU."""
    batch = torch.stack(items)
    if batch.is_cpu and device.type == "cuda":
        return batch.pin_memory().to(device, non_blocking=True)
    return batch.to(device)


def train(
    model: nn.Module,
    sinograms: Tensor,
    images: Tensor,
    *,
    patients: Sequence[str] | None = None,
    validation: float | Collection[str] = 0.2,
    recipe: Recipe = FAST,
    photons: float | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    report_every: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> list[Report]:
    """Train a module in place, on pairs of sinograms and images.

    Under `torchrun`, the processes share each batch. For a cone beam, a volume counts as one slice.

    Args:
        model: Any module from a batch of sinograms to a batch of images.
        sinograms: (N, views, bins), or (N, rows, views, bins) for a cone beam.
        images: The true attenuation, as (N, H, W), or (N, Z, H, W) for a cone beam.
        patients: The name of each slice's patient. With no names, or one patient, nothing is held
            out.
        validation: The share of the patients to hold out, or their names.
        recipe: The optimizer, its schedule and the loss.
        photons: If it is given, every step draws new noise with this many photons a bin.
        checkpoint: A safetensors file that is written at each report. It must not exist, unless
            `resume` or `overwrite` is set.
        resume: Whether to continue the run in `checkpoint`, if that exists.
        overwrite: Whether to replace an existing `checkpoint`.
        report_every: The number of steps from one report to the next.
        seed: It decides the held-out patients, the order of the slices, the noise, and whatever
            the model draws, as for dropout. Torch's own random numbers are left as they were.
        progress: Whether to show a progress bar.

    Returns:
        The reports so far, of which the last is for the final step.

    Example:
        >>> geom, images = lf.standard_geometry(views=20, size=32), lf.chest_phantom(32)[None]
        >>> model, recipe = lf.LInFBP(geom), lf.training.Recipe(steps=3)
        >>> sinograms = lf.project(images, geom)
        >>> lf.training.train(model, sinograms, images, recipe=recipe, progress=False)[-1].step
        3
    """
    from tqdm.auto import tqdm

    names = [""] * len(images) if patients is None else [str(name) for name in patients]
    _check_data(sinograms, images, names)
    if not isinstance(recipe, Recipe):
        raise TypeError(f"recipe must be a Recipe, such as FAST or PAPER, got {recipe!r}")
    checks.integer("report_every", report_every)
    checks.integer("seed", seed, 0, 2**31)
    exists = checkpoint is not None and Path(checkpoint).exists()
    if resume and checkpoint is None:
        raise ValueError("resume=True needs the path of a checkpoint, got None")
    if exists and not (resume or overwrite):
        raise FileExistsError(f"{checkpoint} exists; pass resume=True or overwrite=True")
    fitted, held_out = split_by_patient(names, validation, seed)
    groups = [fitted]
    if recipe.balance_patients:
        groups = [
            [k for k in fitted if names[k] == name] for name in sorted({names[k] for k in fitted})
        ]
    if checkpoint is not None and exists and resume:
        match_design(checkpoint, model)
    optimizer = make_optimizer(recipe, model.parameters())
    device = next(model.parameters()).device
    # In float16 the gradients of a mean over many pixels would round to zero.
    is_float16 = torch.get_autocast_dtype(device.type) == torch.float16
    scaled = is_float16 and torch.is_autocast_enabled(device.type)
    scaler = torch.amp.GradScaler(device.type, enabled=scaled)
    torch.clear_autocast_cache()

    def measured(index: int, noise_number: int) -> Tensor:
        sinogram = sinograms[index]
        if photons is not None:
            sinogram = simulate_low_dose(sinogram, photons, seed=_stream_seed(seed, noise_number))
        return sinogram

    @torch.no_grad()
    def validate() -> float | None:
        model.eval()
        results = (model(_uploaded([measured(k, -1 - k)], device))[0] for k in held_out)
        scores = [
            psnr(result.flatten(0, -2), images[k].flatten(0, -2))
            for k, result in zip(held_out, results, strict=True)
        ]
        torch.clear_autocast_cache()  # its copies of the weights have no gradients
        return float(torch.stack(scores).mean()) if scores else None

    own_draws = torch.random.fork_rng([device] if device.type == "cuda" else [])
    with process_group(device) as (rank, processes), own_draws:
        batch_size = recipe.batch_size or processes
        if batch_size % processes:
            raise ValueError(
                f"batch_size must be a multiple of {processes} processes, got {batch_size}"
            )
        steps = (
            math.ceil(recipe.epochs * len(fitted) / batch_size) if recipe.epochs else recipe.steps
        )
        settings = asdict(recipe) | {
            "batch_size": batch_size,
            "photons": photons,
            "seed": seed,
            "slices": len(images),
            "held_out": held_out,
        }
        reports = []
        if checkpoint is not None and exists and resume:
            reports = [Report(**row) for row in restore_run(checkpoint, model, optimizer, settings)]
        shared = nn.parallel.DistributedDataParallel(model) if processes > 1 else model
        done = reports[-1].step if reports else 0
        bar = None
        if progress and rank == 0:
            bar = tqdm(total=steps, initial=done, unit="step")

        losses = []
        for step in range(done, steps):
            numbers = range(step * batch_size + rank, (step + 1) * batch_size, processes)
            chosen = [draw(groups, number, seed) for number in numbers]
            shared.train()
            _seed_torch(device, _stream_seed(seed, -1 - len(images) - step * processes - rank))
            result = shared(_uploaded(list(map(measured, chosen, numbers)), device))
            if result.shape != (len(chosen), *images.shape[1:]):
                raise ValueError(
                    f"images must have the model's output shape, {tuple(result.shape[1:])}, "
                    f"got {tuple(images.shape[1:])}"
                )
            value = loss(recipe, result, _uploaded([images[k] for k in chosen], device))
            optimizer.zero_grad()
            with torch.autocast(device.type, enabled=False):
                scaler.scale(value).backward()
            optimizer.param_groups[0]["lr"] = learning_rate(recipe, step, steps)
            scaler.step(optimizer)
            scaler.update()
            torch.clear_autocast_cache()  # or it would keep the old weights
            losses.append(value.detach())
            if bar is not None:
                bar.update()
            if (step + 1) % report_every and step + 1 < steps:
                continue

            mean_loss, losses = torch.stack(losses).mean() / processes, []
            if processes > 1:
                torch.distributed.all_reduce(mean_loss)
            if not all(values.isfinite().all() for values in (mean_loss, *model.parameters())):
                raise FloatingPointError(
                    f"training diverged by step {step + 1}; lower the learning rate"
                )
            reports.append(Report(step + 1, float(mean_loss), validate()))
            if bar is not None and held_out:
                bar.set_postfix_str(f"validation {reports[-1].validation_psnr:.2f} dB")
            if checkpoint is not None and rank == 0:
                save_run(checkpoint, model, optimizer, settings, [asdict(row) for row in reports])
        if bar is not None:
            bar.close()
    model.eval()
    return reports
