// Moves a device from the HTTP address to the HTTPS one, whose storage is another.
// Its key goes along in the URL's fragment, which a browser never sends.

import { call } from "./api.js";
import { $ } from "./dom.js";
import { recall, remember } from "./storage.js";

const publicPart = (key) => key.slice(0, "ak-12345678".length);

/** Never ends, so that nothing more is sent from this page. */
function leaveFor(scheme, port, fragment) {
  location.replace(`${scheme}://${location.hostname}:${port}/#${fragment}`);
  return new Promise(() => {});
}

async function leaveHttp(fragment, forget) {
  const { https_port: port } = await call("GET", "/pair");
  if (!port) return;
  // Only now that it has arrived: the user may turn back at the browser's warning.
  if (recall("key") && fragment.get("arrived") === publicPart(recall("key"))) await forget();
  fragment.delete("arrived");
  if (recall("key")) fragment.set("key", recall("key"));
  await leaveFor("https", port, fragment);
}

/** Once for each purpose, whatever comes of it. The fragment, with any pairing code, waits here. */
async function visitHttp(port, purpose, fragment) {
  try {
    if (sessionStorage.getItem(purpose)) return;
    sessionStorage.setItem(purpose, "tried");
    sessionStorage.setItem("fragment", fragment);
  } catch {
    return;
  }
  await leaveFor("http", port, purpose);
}

function waitingFragment() {
  try {
    const fragment = sessionStorage.getItem("fragment");
    sessionStorage.removeItem("fragment");
    return fragment;
  } catch {
    return null;
  }
}

async function arrive(given) {
  const key = given.get("key");
  const waiting = waitingFragment();
  const fragment = new URLSearchParams(given.has("pair") ? given : (waiting ?? given));
  for (const name of ["key", "fetch"]) fragment.delete(name);
  history.replaceState(null, "", String(fragment) ? `#${fragment}` : location.pathname);
  const { http_port: port, has_earlier_guests: mayHaveKey } = await call("GET", "/pair");
  if (!port) return;
  $("authority").hidden = false;
  if (key && !recall("key")) remember("key", key); // a link must not replace this device's key
  if (key && key === recall("key")) await visitHttp(port, `arrived=${publicPart(key)}`, fragment);
  else if (!recall("key") && mayHaveKey) await visitHttp(port, "fetch", fragment);
}

/** Ends if the page is to stay at this address. Until then, no key or code may be sent. */
export async function settle(forget) {
  const fragment = new URLSearchParams(location.hash.slice(1));
  if (location.protocol === "https:") await arrive(fragment);
  else if (!isSecureContext) await leaveHttp(fragment, forget);
}
