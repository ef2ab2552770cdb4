// Gets this device a key, by pairing or by hand, and gives it up.

import { call, credentials } from "./api.js";
import { $ } from "./dom.js";
import { settle } from "./https.js";
import { dropFiles, recall, remember } from "./storage.js";

const MAX_CODE = 12; // with spaces or dashes
const DEVICES = { iPhone: "iphone", iPad: "ipad", Android: "android", Windows: "windows", Macintosh: "mac" };

const deviceName = () => Object.entries(DEVICES).find(([word]) => navigator.userAgent.includes(word))?.[1] ?? "browser";
const pairingCode = () => new URLSearchParams(location.hash.slice(1)).get("pair");
// Pairing again renews such a key, and it is the only way to its chats.
const isRenewable = (error) => error.code === "guest_expired";
const keyEnded = (error) => `This device is no longer connected. ${error.message}`;

/** By a POST: a key that is bound to an address would pass a GET, and then refuse the page's chats. */
async function tryKey(key) {
  credentials.key = key;
  await call("POST", "/app/markdown", { texts: [] });
  await keep(key);
}

async function keep(key) {
  if (recall("key") && recall("key") !== key) await forget();
  remember("key", key);
}

async function pair(code) {
  credentials.key = null;
  credentials.key = (await call("POST", "/pair", { code, name: deviceName(), key: recall("key") ?? "" })).key;
  await keep(credentials.key);
}

/** An owner may have chosen a key that is as short as a code. */
async function useTyped(text) {
  if (!/^[ -~]+$/.test(text)) throw new Error("That has characters that no code or key has.");
  await tryKey(text).catch((error) => {
    if (error.status !== 401 || text.length > MAX_CODE) throw error;
    return pair(text);
  });
}

async function forget() {
  remember("key", null);
  await dropFiles("");
}

/** What to tell the user if it fails, or else null. */
async function connect(code) {
  const key = recall("key");
  let problem = "";
  try {
    // A device that scans again keeps its key, and so its chats. With --no-auth, no key is needed.
    if (key || !code) return await tryKey(key).then(() => null);
  } catch (error) {
    if (![401, 403].includes(error.status) || error.code === "https_required") return error.message;
    if (key && !isRenewable(error)) await forget();
    problem = key ? keyEnded(error) : "";
  }
  if (!code) return problem;
  try {
    return await pair(code).then(() => null);
  } catch (error) {
    return error.message;
  }
}

function showSignIn(problem) {
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  $("app").hidden = true;
  $("sign-in").hidden = false;
  $("sign-in-problem").textContent = problem;
  return new Promise((resolve) => {
    $("sign-in-form").onsubmit = async (event) => {
      event.preventDefault();
      try {
        await useTyped($("key").value.trim());
        $("key").value = "";
        resolve();
      } catch (error) {
        $("sign-in-problem").textContent = error.message;
      }
    };
  });
}

/** Never ends: it is not known whether a key may be sent from here. */
function offerRetry(error) {
  $("sign-in").hidden = false;
  $("sign-in-form").hidden = true;
  $("sign-in-problem").textContent = `${error.message} Reload the page to try again.`;
  return new Promise(() => {});
}

/** Ends when the server accepts this device. */
export async function signIn() {
  // Scanning a code may only change the address of a tab that is already open.
  addEventListener("hashchange", () => pairingCode() && location.reload());
  await settle(forget).catch(offerRetry);
  const code = pairingCode();
  if (code) history.replaceState(null, "", location.pathname);
  const problem = await connect(code);
  if (problem !== null) await showSignIn(problem);
  $("sign-in").hidden = true;
  $("app").hidden = false;
  credentials.onRefused = (error) => signOut(keyEnded(error), isRenewable(error));
}

export async function signOut(reason = "", keepsKey = false) {
  credentials.onRefused = () => {};
  // Another tab may have paired anew.
  if (!keepsKey && recall("key") === credentials.key) await forget();
  credentials.key = null;
  history.replaceState(null, "", location.pathname);
  await showSignIn(reason);
  location.reload(); // so that nothing of the last key's chats is left
}
