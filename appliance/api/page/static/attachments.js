// Files that go with a message. A saved chat names them, and their content stays in this browser.

import { element, randomId } from "./dom.js";
import { inMemory, keepFile, keptFile } from "./storage.js";

const MAX_MEGABYTES = 200;
const UNSENT = "unsent/";

export const folderOf = (chat) => `browser/${chat.id}/`;
export const nameOf = (file) => file.path.split(/[/\\]/).pop();

/** In the form that the terminal app saves too. With no hash, that app never takes it for a file of its own. */
export async function attach(file) {
  if (!file.size) throw new Error(`${file.name} is empty.`);
  if (file.size > MAX_MEGABYTES * 2 ** 20) throw new Error(`${file.name} is over ${MAX_MEGABYTES} MB.`);
  const dataUri = await new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result);
    reader.onerror = () => reject(new Error(`${file.name} cannot be read.`));
    reader.readAsDataURL(file);
  });
  const path = `${UNSENT}${randomId()}/${file.name}`;
  inMemory.set(path, dataUri);
  return { path, sha256: "" };
}

/** Once it is sent, it lasts as long as its chat. */
export function keepWith(chat, file) {
  if (!file.path.startsWith(UNSENT)) return file;
  const path = folderOf(chat) + file.path.slice(UNSENT.length);
  keepFile(path, inMemory.get(file.path));
  inMemory.delete(file.path);
  return { ...file, path };
}

export async function asPart(file) {
  const [url, filename] = [await keptFile(file.path), nameOf(file)];
  if (!url) return { type: "text", text: `[The file ${filename} was here, but is not on this device.]` };
  // The server tells a picture, a sound and a document by their content.
  return { type: "file", file: { filename, file_data: url } };
}

/** A list item with its name, and a thumbnail if it is a picture. */
export function fileItem(file, ...controls) {
  const name = element("span", {}, nameOf(file));
  const item = element("li", {}, name, ...controls);
  keptFile(file.path).then((src) => {
    if (!src) name.append(" (not on this device)");
    else if (src.startsWith("data:image/")) item.prepend(element("img", { src, alt: "", onerror: (event) => event.target.remove() }));
  });
  return item;
}
