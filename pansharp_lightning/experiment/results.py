"""Scoring a run's model beside the baselines, and the files that show the result."""

from collections.abc import Mapping
from typing import Any

from pansharp_lightning import __version__
from pansharp_lightning.data.module import SharpeningData
from pansharp_lightning.experiment.folder import section
from pansharp_lightning.experiment.identity import scored_fingerprint
from pansharp_lightning.experiment.preview import write_crops, write_preview
from pansharp_lightning.experiment.setup import Setup
from pansharp_lightning.imaging.fusion import Fusion
from pansharp_lightning.methods.evaluation import Evaluation
from pansharp_lightning.networks import Sharpener


def score_run(setup: Setup, facts: Mapping[str, Any], stages: Mapping[str, Fusion]) -> dict[str, Any] | None:
    """The content of metrics.json, in the first process. `facts` are those of the training."""
    data, name, methods = setup.members[0], setup.specs["model"].name, _methods(setup)
    sensor, by_sensor, rows = data.optics.sensor, {}, []
    for member, own in zip(setup.members, methods, strict=True):
        evaluation = Evaluation({**own, **stages}, member.optics, member.prepared.full_scale, warm_up=True)
        setup.tester.test(evaluation, datamodule=member, verbose=False)
        if setup.leads:
            by_sensor[member.optics.sensor.name] = _scores(evaluation, member, stages)
            rows += [
                (one.method, member.optics.sensor.name, one.section, one.image, index, value)
                for one in evaluation.images
                for index, value in one.values.items()
            ]
    if not setup.leads:
        return None
    scores = by_sensor[sensor.name]
    flat = {f"test/{part}/{index}": mean for part in scores["images"] for index, mean in scores[part].items()}
    setup.log.log_metrics(flat, facts.get("gan", facts.get("training", {})).get("steps", 0))
    title = f"{name}{' + ' + facts['loss'] if facts['loss'] else ''}, sensor {sensor.name}"
    write_preview(
        setup.folder.preview, title + ", SIMULATED DATA" * data.simulated, methods[0], data.prepared.test
    )
    write_crops(setup.folder.crops, methods[0], data.prepared.test)
    setup.folder.write_images(rows)
    record = setup.folder.read_record()
    return {
        "package_version": __version__,
        "model": name,
        **facts,
        "sensor": sensor.name,
        "bands": sensor.band_names,
        "convention": data.optics.convention,
        "dataset": setup.specs["dataset"].name,
        "data_fingerprint": setup.data.prepared.fingerprint,
        "simulated": data.simulated,
        "seed": setup.seed,
        **{key: record["starts"][-1][key] for key in ("versions", "git")},
        **scores,
        **({"sensors": by_sensor} if len(by_sensor) > 1 else {}),
    }


def _methods(setup: Setup) -> list[dict[str, Fusion]]:
    """For each sensor: the model, as its checkpoint rebuilds it if it was trained here, and the baselines."""
    model = setup.saved(setup.folder.best, setup.tester).model if setup.trains else setup.model
    return [
        {
            "model": model
            if isinstance(model, Sharpener)
            else setup.specs["model"].build("model", type(model), member.optics),
            **setup.baselines(member.optics),
        }
        for member in setup.members
    ]


def _scores(evaluation: Evaluation, data: SharpeningData, stages: Mapping[str, Fusion]) -> dict[str, Any]:
    scores = {
        name: section(one) | {"seconds_per_megapixel": evaluation.seconds_per_megapixel[name]}
        for name, one in evaluation.scores.items()
    }
    return {
        "data": data.describe(),
        "test_fingerprint": scored_fingerprint(data),
        **scores["model"],
        "baselines": {name: one for name, one in scores.items() if name not in ("model", *stages)},
        **({"stages": {name: scores[name] for name in stages}} if stages else {}),
    }
