// A chat, in the form in which the server saves it and the terminal app opens it.

import { call } from "./api.js";
import { asPart, folderOf, nameOf } from "./attachments.js";
import { notify, randomId } from "./dom.js";
import { dropFiles } from "./storage.js";

let saving = Promise.resolve();
const waiting = new Set(); // chats that have a save in the queue

const pathOf = (id) => `/app/conversations/${encodeURIComponent(id)}`;

export const newMessage = (fields) => ({ content: "", reasoning: "", tool_results: [], tool_messages: [], note: "", files: [], ...fields });

export function newChat(model, preset = "general") {
  return { id: randomId(), title: "", model, system: "", preset, left_out: 0, messages: [] };
}

export async function loadChat(id) {
  await saving;
  const saved = await call("GET", pathOf(id));
  return { ...saved, id, messages: saved.messages.map(newMessage) };
}

/** Saves take turns, so an older state never replaces a newer one. One that gets no answer is tried again. */
export function saveChat(chat) {
  if (waiting.has(chat)) return;
  waiting.add(chat);
  saving = saving.then(async () => {
    waiting.delete(chat);
    if (chat.deleted || !chat.messages.length) return;
    const [first] = chat.messages;
    const words = first.content.trim().replace(/\s+/g, " ") || first.files.map(nameOf).join(" ");
    try {
      await call("PUT", pathOf(chat.id), { ...chat, title: [...words.slice(0, 120)].slice(0, 60).join("") });
    } catch (error) {
      if ([0, 429, 503].includes(error.status)) setTimeout(saveChat, 3000, chat);
      else notify(`This chat is not saved. ${error.message}`);
    }
  });
}

export async function deleteChat(chat) {
  chat.deleted = true;
  await saving;
  await call("DELETE", pathOf(chat.id)).catch((error) => {
    chat.deleted = false;
    throw error;
  });
  await dropFiles(folderOf(chat));
}

const questionsOf = (chat) => chat.messages.flatMap((message, index) => (message.role === "user" ? [index] : []));

/** Puts these in the place of the message at `index` and all after it. Older ones may have been left out only to fit its files. */
export function replaceFrom(chat, index, ...messages) {
  const filesOf = (some) => some.flatMap((message) => message.files);
  if (filesOf(chat.messages.slice(index)).length > filesOf(messages).length) chat.left_out = 0;
  chat.messages = [...chat.messages.slice(0, index), ...messages];
  chat.left_out = Math.min(chat.left_out, questionsOf(chat).pop() ?? 0);
}

/** Where to begin so that the older half is left out. Undefined if only one question is left. */
export function laterStart(chat) {
  const starts = questionsOf(chat).filter((index) => index > chat.left_out);
  return starts[Math.floor(starts.length / 2)];
}

async function asSent({ role, content, reasoning, files, tool_messages: withCalls }) {
  if (withCalls.length) return withCalls.filter((each) => each.content || each.tool_calls || each.tool_call_id);
  if (!content && !files.length) return [];
  const parts = [...(await Promise.all(files.map(asPart))), { type: "text", text: content }];
  // With its thinking, which a template may keep: the server then has the whole chat cached.
  return [{ role, content: files.length ? parts : content, reasoning_content: reasoning || undefined }];
}

/** The request for the last message, which the model goes on with if it has begun. With `approval`, the server has its beginning. */
export async function completionRequest(chat, approval) {
  const seen = chat.messages.slice(chat.left_out, approval ? -1 : undefined);
  const system = chat.system ? [{ role: "system", content: chat.system }] : [];
  return {
    model: chat.model,
    chat_id: chat.id,
    messages: [...system, ...(await Promise.all(seen.map(asSent))).flat()],
    continue_final_message: !approval && Boolean(chat.messages.at(-1).content),
    sogni_tools: "auto",
    tool_approval: approval,
    return_tool_messages: true,
    task_profile: ["coding", "reasoning"].includes(chat.preset) ? chat.preset : "general",
    chat_template_kwargs: { enable_thinking: chat.preset !== "general" },
    stream: true,
  };
}
