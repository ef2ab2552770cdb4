// The model picker, and a chat's other settings.

import { call } from "./api.js";
import { saveChat } from "./conversation.js";
import { $, ask, element } from "./dom.js";
import { signOut } from "./session.js";

const SIGN_OUT = "Disconnect this device? Its key is forgotten, and without that key its chats cannot be opened.";

let models = [];

export async function loadModels() {
  models = (await call("GET", "/v1/models")).data.filter((model) => model.tasks.includes("chat"));
}

/** A chat with no model, or one that has gone, gets the first that the key may use. */
export function showSettings(chat) {
  const chosen = models.find(({ id, aliases }) => [id, ...aliases].includes(chat.model)) ?? models[0];
  chat.model = chosen?.id ?? chat.model;
  const label = ({ id, name }) => (models.some((other) => other.id !== id && other.name === name) ? id : name);
  $("model").replaceChildren(...models.map((model) => element("option", { value: model.id }, label(model))));
  $("model").value = chat.model;
  $("think").checked = chat.preset !== "general";
  $("system").value = chat.system;
}

export function setUpSettings(actions) {
  const change = (fields) => saveChat(Object.assign(actions.chat(), fields));
  $("model").onchange = () => change({ model: $("model").value });
  $("think").onchange = () => change({ preset: $("think").checked ? "thinking" : "general" });
  $("system").onchange = () => change({ system: $("system").value });
  $("open-settings").onclick = () => $("settings").showModal();
  $("sign-out").onclick = async () => (await ask(SIGN_OUT, "Disconnect")) && signOut();
}
