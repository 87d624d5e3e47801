"""The operator's commands: `serve`, `backup` and `token`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from hjprox_service.cli.exits import CommandError
from hjprox_service.cli.output import complain, print_json, print_table, say
from hjprox_service.cli.parameters import DataDir, Json, Objectives, given

token = Typer(help="Make, list and revoke tokens.", no_args_is_help=True)
_TokenName = Annotated[str, Argument(metavar="NAME", help="Who or what the token is for.")]


def serve(
    port: Annotated[
        int | None, Option(metavar="N", help="Default: 8000. With 0, any free port.")
    ] = None,
    host: Annotated[
        str | None, Option(metavar="ADDRESS", help="Where to listen. Default: 127.0.0.1.")
    ] = None,
    data_dir: DataDir = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", help="Default: one a core. More suit black boxes that wait."),
    ] = None,
    ray_address: Annotated[
        str | None, Option(metavar="ADDRESS", help="Join this Ray cluster, and embed none.")
    ] = None,
    objectives: Objectives = None,
) -> None:
    """Run the API, the web page and the workers, until Ctrl-C."""
    from hjprox_service import server
    from hjprox_service.settings import Settings

    flags = given(
        port=port,
        host=host,
        data_dir=data_dir,
        workers=workers,
        ray_address=ray_address,
        objectives=objectives,
    )
    server.serve(Settings(**flags))


def _folder(data_dir: Path | None) -> Path:
    """The folder given, else HJPROX_DATA_DIR, else that of the service running here."""
    from hjprox_client import find_local_service
    from hjprox_service.settings import Settings

    settings = Settings(**given(data_dir=data_dir))
    if "data_dir" not in settings.model_fields_set and (local := find_local_service()):
        return local.data_dir
    return settings.data_dir


def backup(
    target: Annotated[Path, Argument(metavar="NEW_DIR", help="A folder that doesn't exist yet.")],
    data_dir: DataDir = None,
    json: Json = False,
) -> None:
    """Copy the data folder, even while jobs run."""
    from hjprox_service.store.backup import back_up

    folder = _folder(data_dir)
    back_up(folder, target)
    if json:
        print_json({"data_dir": str(folder), "backup": str(target)})
    else:
        complain(f"Copied {folder} to {target}.")


@token.command()
def create(
    name: _TokenName,
    code: Annotated[
        bool, Option("--code", help="Let it send functions and commands, and so run any code.")
    ] = False,
    data_dir: DataDir = None,
    json: Json = False,
) -> None:
    """Make a token and print it. Only its hash is kept."""
    from hjprox_service.tokens import create_token

    secret = create_token(_folder(data_dir), name, code=code)
    if json:
        print_json({"name": name, "token": secret})
    else:
        say(secret)


@token.command("list")
def list_(data_dir: DataDir = None, json: Json = False) -> None:
    """List the tokens that were made, without their secrets."""
    from hjprox_service.tokens import list_tokens

    tokens = list_tokens(_folder(data_dir))
    if json:
        print_json([info.model_dump(mode="json") for info in tokens])
        return
    rows = [
        (
            info.name,
            ",".join(info.scopes) or "-",
            f"{info.created_at.astimezone():%Y-%m-%d %H:%M}",
            f"{info.revoked_at.astimezone():%Y-%m-%d %H:%M}" if info.revoked_at else "-",
        )
        for info in tokens
    ]
    print_table(("NAME", "SCOPES", "CREATED", "REVOKED"), rows)


@token.command()
def revoke(name: _TokenName, data_dir: DataDir = None, json: Json = False) -> None:
    """Refuse a token from now on. Its jobs stay."""
    from hjprox_service.tokens import revoke_token

    revoke_token(_folder(data_dir), name)
    if json:
        print_json({"name": name, "revoked": True})
    else:
        complain(f"Revoked {name}.")


@token.command()
def show(data_dir: DataDir = None, json: Json = False) -> None:
    """Print the owner's token, to sign in to the web page with."""
    from hjprox_service.tokens import owner_token

    folder = _folder(data_dir)
    if (secret := owner_token(folder)) is None:
        raise CommandError(
            f"{folder} holds no owner's token. The first `hjprox serve` makes one, "
            "unless HJPROX_TOKEN sets it."
        )
    if json:
        print_json({"name": "owner", "token": secret})
    else:
        say(secret)
