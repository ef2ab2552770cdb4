"""appliance usage"""

from contextlib import closing

from appliance.access.keys import KeyStore
from appliance.access.usage import UsageLedger
from appliance.cli.options import HomeOption, JsonFlag
from appliance.cli.printing import print_json, print_table
from appliance.store.database import Database
from appliance.store.home import Home


def usage(*, days: int = 7, json: JsonFlag = False, home: HomeOption = None) -> None:
    """Show each key's requests, tokens and capacity units by day, beside its budget.

    Parameters
    ----------
    days
        How many days to show.
    """

    with closing(Database(Home.open(home).database)) as database, closing(UsageLedger(database)) as ledger:
        rows, keys = ledger.report(days), {key.id: key for key in KeyStore(database).all()}
    if json:
        print_json(rows)
        return

    def share(key_id: str, what: str, used: int) -> str:
        budget = getattr(keys.get(key_id), f"daily_{what}", None)
        return f"{used:,}" if budget is None else f"{used:,} of {budget:,}"

    table = [
        [
            r.day,
            r.name,
            str(r.requests),
            share(r.key_id, "tokens", r.tokens),
            share(r.key_id, "units", r.units),
        ]
        for r in rows
    ]
    print_table(["Day", "Key", "Requests", "Tokens", "Units"], table)
