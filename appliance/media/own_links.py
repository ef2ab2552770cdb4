"""Reads a link to one of this server's assets from the disk, where any other URL would be fetched."""

import asyncio

from appliance.errors import MissingMedia
from appliance.media.assets import AssetStore, linked_name
from appliance.media.input.url_fetcher import Fetcher
from appliance.store.settings import Settings


class AssetFetcher(Fetcher):
    def __init__(self, settings: Settings, assets: AssetStore) -> None:
        super().__init__(settings)
        self._assets = assets

    async def fetch(self, address: str, max_bytes: int) -> bytes:
        name = linked_name(address)
        asset = await asyncio.to_thread(self._assets.get, name) if name else None
        if not asset:
            if name and not self._allowed:  # otherwise it may be another server's
                raise MissingMedia("That file has expired, or made room for newer ones.")
            return await super().fetch(address, max_bytes)

        def read() -> bytes:
            with asset.path.open("rb") as file:
                return file.read(max_bytes + 1)  # the caller refuses what is over

        return await asyncio.to_thread(read)
