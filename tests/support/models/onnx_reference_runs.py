"""Runs in the references' own environment: exports a network here, and records its package's answers."""

import json
import os
import runpy
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image


def import_torchvision():
    """Its compiled NMS does not load beside every build of torch. Ultralytics has one in plain torch."""
    try:
        import torchvision
    except RuntimeError:
        from ultralytics.utils.nms import TorchNMS

        for name in [name for name in sys.modules if name.startswith("torchvision")]:
            del sys.modules[name]
        for name in ("nms", "qnms"):
            torch.library.define(f"torchvision::{name}", "(Tensor dets, Tensor scores, float iou) -> Tensor")
        import torchvision

        torchvision.ops.nms = torchvision.ops.boxes.nms = TorchNMS.nms


def yolo():
    from ultralytics import YOLO

    model = YOLO("yolo11n.yaml")
    network = model.model
    network.names = {number: f"thing {number}" for number in range(80)}
    # Fresh weights give the same answer everywhere. Fit the norms to a picture, and spread the scores.
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
            layer.bias.data.fill_(1)  # near SiLU's straight part, where rounding errors do not snowball
            layer.weight.data.fill_(0.5)
    for branch in network.model[-1].cv3:
        torch.nn.init.normal_(branch[-1].weight, std=0.2)
        branch[-1].weight.data -= branch[-1].weight.data.mean(1, keepdim=True)
        branch[-1].bias.data.fill_(-5)
    for branch in network.model[-1].cv2:
        torch.nn.init.normal_(branch[-1].weight, std=0.2)
    network.train()(torch.tensor(np.array(Image.open("exact.png"))).permute(2, 0, 1)[None] / 255)
    network.eval()

    runs = {"fixed": [{}], "dynamic": [{}, {"imgsz": 330, "conf": 0.1, "iou": 0.2}]}
    answers = []
    for layout, settings in runs.items():
        Path(model.export(format="onnx", dynamic=layout == "dynamic", simplify=False)).rename(
            f"{layout}.onnx"
        )
        for options in settings:
            for picture in sorted(Path().glob("*.png")):
                exported = YOLO(f"{layout}.onnx", task="detect")
                [result] = exported(picture, **{"conf": 0.25, "iou": 0.45, "imgsz": 640} | options)
                pixels = f"input-{len(answers)}.npy"
                np.save(pixels, exported.predictor.preprocess([result.orig_img]).numpy())
                case = {"network": f"{layout}.onnx", "picture": picture.name, "options": options}
                answers.append(case | {"pixels": pixels, "rows": result.boxes.data.tolist()})
    return answers


def sam2():
    from sam2.automatic_mask_generator import SAM2AutomaticMaskGenerator
    from sam2.build_sam import build_sam2
    from sam2.sam2_image_predictor import SAM2ImagePredictor

    model = build_sam2("configs/sam2/sam2_hiera_t.yaml", device="cpu")
    for head in model.sam_mask_decoder.output_hypernetworks_mlps:  # logits on the scale of trained ones
        head.layers[-1].weight.data *= 50
    torch.save({"model": model.state_dict()}, "random.pt")
    sys.argv[1:] = ["--checkpoint=random.pt", "--model_type=sam2_hiera_tiny", "--opset=17"]
    sys.argv += ["--output_encoder=encoder.onnx", "--output_decoder=decoder.onnx"]
    runpy.run_module("samexporter.export_sam2", run_name="__main__")
    Path("random.pt").unlink()

    picture = np.array(Image.open("wide.png"))
    predictor = SAM2ImagePredictor(model)
    predictor.set_image(picture)
    points = [{"x": 500, "y": 375, "label": 1}, {"x": 120, "y": 90, "label": 0}]
    box = {"x1": 100, "y1": 50, "x2": 700, "y2": 500}
    by_points = {"point_coords": np.array([[500, 375], [120, 90]]), "point_labels": np.array([1, 0])}
    by_box = {"box": np.array([*box.values()])}
    prompts = {
        "points": ({"points": points}, by_points),
        "box": ({"boxes": [box]}, by_box),
        "both": ({"points": points, "boxes": [box]}, by_points | by_box),
    }
    for name, (_, prompt) in prompts.items():
        masks, scores, logits = predictor.predict(**prompt)
        np.savez_compressed(name, mask=masks[scores.argmax()] > 0, score=scores.max())
    _, scores, revised = predictor.predict(**by_box, mask_input=logits[:1])
    np.savez_compressed("revised", earlier=logits[0], logits=revised, scores=scores)

    grid = {"points_per_side": 8, "pred_iou_thresh": 0.1, "stability_score_thresh": 0.1, "use_m2m": False}
    found = SAM2AutomaticMaskGenerator(model, points_per_batch=8, **grid).generate(picture)
    masks, scores = ([mask[key] for mask in found] for key in ("segmentation", "predicted_iou"))
    np.savez_compressed("grid", mask=masks, score=scores)
    return {name: options for name, (options, _) in prompts.items()} | {"grid": grid}


if __name__ == "__main__":
    Path("settings").mkdir()
    # Ultralytics would otherwise send usage figures, and install packages.
    os.environ.update(
        YOLO_OFFLINE="true", YOLO_AUTOINSTALL="false", YOLO_CONFIG_DIR=str(Path("settings").resolve())
    )
    import_torchvision()
    torch.manual_seed(0)
    with torch.no_grad():
        Path("answers.json").write_text(json.dumps({"yolo": yolo, "sam2": sam2}[sys.argv[1]]()))
