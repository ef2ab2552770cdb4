// What the browser keeps for this address: the key, and attached files.
// A browser may refuse to keep anything. Then the page works until it is closed.

export function recall(name) {
  try {
    return localStorage.getItem(name);
  } catch {
    return null;
  }
}

/** An empty value removes it. */
export function remember(name, value) {
  try {
    if (value) localStorage.setItem(name, value);
    else localStorage.removeItem(name);
  } catch {}
}

const finished = (request) =>
  new Promise((resolve, reject) => {
    request.onsuccess = request.oncomplete = () => resolve(request.result);
    request.onerror = request.onabort = () => reject(request.error);
  });

// Opened each time, since Safari drops a connection while the phone sleeps.
async function withFiles(mode, act) {
  const opening = indexedDB.open("appliance");
  opening.onupgradeneeded = () => opening.result.createObjectStore("files");
  const database = await finished(opening);
  try {
    const transaction = database.transaction("files", mode);
    const request = act(transaction.objectStore("files"));
    await finished(transaction);
    return request.result;
  } finally {
    database.close();
  }
}

/** Data URIs by path, of files that are not yet sent or that the browser would not keep. */
export const inMemory = new Map();

export function keepFile(path, dataUri) {
  inMemory.set(path, dataUri);
  withFiles("readwrite", (files) => files.put(dataUri, path)).then(() => inMemory.delete(path), () => {});
}

/** Its data URI, unless it was attached elsewhere or the browser has dropped it. */
export async function keptFile(path) {
  return inMemory.get(path) ?? withFiles("readonly", (files) => files.get(path)).catch(() => undefined);
}

/** Those whose paths start so. */
export async function dropFiles(start) {
  await withFiles("readwrite", (files) => files.delete(IDBKeyRange.bound(start, `${start}\uffff`))).catch(() => {});
}
