"""The commands: what each is for, how it is tried, and which of its keys come first."""

from typing import NamedTuple


class Command(NamedTuple):
    """What the help says of a command. The meaning of a key is in its settings class.

    Attributes:
        summary: its line in the list of commands.
        details: what it reads and writes.
        example: lines that run as typed, in this order, on the bundled data.
        main_keys: the keys that the short help explains, with spaces between them.
        without: keys of its settings class that it does not take.
    """

    summary: str
    details: str
    example: tuple[str, ...]
    main_keys: str
    without: tuple[str, ...] = ()


LABEL_KEYS = ("labels", "labels_key", "groups", "groups_key", "kind")
_OTHER_TASKS = ("estimation", *LABEL_KEYS)
_FIT = (
    "brcl fit source=bundled/site labels=examples/site_positions.csv features=formulas "
    "out=runs/site"
)

GROUPS = {
    "Pretrain and use an encoder": {
        "pretrain": Command(
            "Train an encoder on CSI without labels",
            "It writes a run folder with the encoder, a checkpoint and the loss curve. The same "
            "command resumes a run that was stopped.",
            ("brcl pretrain method=brcl train.steps=100 out=runs/short",),
            "method model.backbone distance observe augment data.train data.key data.layout model "
            "init train.steps train.batch_size train.learning_rate train.devices train.precision "
            "seed name out",
        ),
        "prepare": Command(
            "Convert data for fast reading, ahead of training",
            "Training does this by itself when it must. Run it first for a large data set, or "
            "before a job on several nodes.",
            ("brcl prepare data.train=bundled/munich",),
            "data data.train data.test data.download data.store_dir data.cache",
        ),
        "embed": Command(
            "Turn each CSI sample into an encoder's vector",
            "It writes a .npy file with a row for each sample.",
            ("brcl embed run=bundled/any_array source=bundled/site out=site.npy",),
            "run source key layout select out",
        ),
    },
    "Score encoders and reproduce the paper": {
        "linear_probe": Command(
            "Score an encoder on beam selection",
            "A linear layer on the frozen encoder learns the best beam from few labels, and is "
            "tested on other data. It adds the scores to results.csv and draws them.",
            ("brcl linear_probe run=bundled data.max_train=4000 data.max_test=1000",),
            "run label_fractions controls snr_db beam.head data.train data.test out",
            without=("tasks", "finetune", "user_selection", "future_beam", "joint", *_OTHER_TASKS),
        ),
        "evaluate": Command(
            "Score an encoder on the paper's three tasks",
            "They are beam selection, user selection and future beam selection. It adds the scores "
            "of the encoder and of simple baselines to results.csv and draws them.",
            ("brcl evaluate run=bundled label_fractions=0.1",),
            "run tasks label_fractions controls finetune snr_db beam.head future_beam.motion "
            "estimation.head labels data.train data.test out",
        ),
        "compare": Command(
            "Turn a sweep into a table and figures",
            "It scores the runs that are not yet scored, and writes a table with a row for each "
            "setting and each baseline, as CSV, Markdown and LaTeX, and the paper's figures.",
            (
                "brcl pretrain --multirun method.alpha=0.5,0.9 train.steps=100 out=runs/sweep",
                "brcl compare runs=runs/sweep tasks=beam out=runs/table",
            ),
            "runs encoders against baseline names columns cost style tasks label_fractions "
            "controls snr_db data.test trust out",
        ),
        "reproduce": Command(
            "Run a whole experiment, from training to figures",
            "It trains and scores each method with each seed, and skips finished work. The "
            "example is a toy that only shows the steps.",
            ("brcl reproduce experiment=smoke",),
            "experiment stage only seed out",
        ),
    },
    "Learn from your own CSI and labels": {
        "inspect": Command(
            "Show what a file or folder holds, and check its CSI",
            "Start here with a new file: it lists the arrays and says what to type to open them. "
            "Then it looks for faults such as dead subcarriers, and draws the channels.",
            ("brcl inspect source=bundled/site",),
            "source key layout select out",
        ),
        "fit": Command(
            "Learn to predict your labels from CSI",
            "Only some samples need a label. It prints the cross-validated error beside that of "
            "simple baselines, and saves the predictor. The example reads 100 positions from "
            "a file of the repository, so type it in a clone.",
            (_FIT,),
            "source key layout select labels labels_key groups kind features gain encoder out",
        ),
        "predict": Command(
            "Apply a fitted predictor to CSI",
            "It writes a .csv file with a row for each sample. Type the example in a clone.",
            (_FIT, "brcl predict run=runs/site source=bundled/site assess=true out=site.csv"),
            "run source key layout select assess out",
        ),
        "export": Command(
            "Save a predictor or an encoder as ONNX or .pt2",
            "The file runs without this library. ONNX needs the extra named onnx.",
            ("brcl export run=bundled out=encoder.pt2",),
            "run out shape",
        ),
    },
    "Check a machine": {
        "doctor": Command(
            "Check that this machine computes correctly, and how fast",
            "It compares channels, distances, losses and gradients with float64 on the CPU. Run it "
            "before you train on a GPU or a cluster, launched as the training will be.",
            ("brcl doctor train.compile=false",),
            "train.accelerator train.devices train.num_nodes train.compile speed",
        ),
    },
}

COMMANDS = {name: command for group in GROUPS.values() for name, command in group.items()}
