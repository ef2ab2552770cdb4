// The page's only way to the server.

export class ApiError extends Error {
  /** `status` is 0 when the server did not answer. */
  constructor(message, status = 0, code = "") {
    super(message);
    Object.assign(this, { status, code });
  }
}

export const unreachable = () => new ApiError("The PC does not answer. It may be asleep, or no longer shared.");

/** `onRefused` hears when the server stops accepting the key. */
export const credentials = { key: null, onRefused() {} };

/** A successful response, or an ApiError. */
export async function request(method, path, body, signal) {
  const headers = credentials.key ? { authorization: `Bearer ${credentials.key}` } : {};
  if (body && !(body instanceof FormData)) {
    headers["content-type"] = "application/json";
    body = JSON.stringify(body);
  }
  const response = await fetch(path, { method, headers, body, signal, cache: "no-store" }).catch(() => {
    throw unreachable();
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  const problem = new ApiError(error?.message ?? `The server answered ${response.status}.`, response.status, error?.code);
  if (response.status === 401) credentials.onRefused(problem);
  throw problem;
}

export async function call(method, path, body) {
  const response = await request(method, path, body, AbortSignal.timeout(body instanceof FormData ? 600_000 : 30_000));
  if (response.status === 204) return null;
  return response.json().catch(() => {
    throw unreachable();
  });
}

/** The bytes of a response, as they come. Safari cannot iterate over a stream. */
export async function* pieces(response) {
  const reader = response.body.getReader();
  for (;;) {
    const { done, value } = await reader.read().catch(() => {
      throw unreachable();
    });
    if (done) return;
    yield value;
  }
}

/** The server-sent events of a chat completion. Its keep-alives come as null. */
export async function* events(response) {
  const decoder = new TextDecoder();
  let rest = "";
  for await (const piece of pieces(response)) {
    const frames = (rest + decoder.decode(piece, { stream: true })).split("\n\n");
    rest = frames.pop();
    for (const frame of frames) {
      if (frame === "data: [DONE]") return;
      const data = frame.startsWith("data: ") ? JSON.parse(frame.slice(6)) : null;
      if (data?.error) throw new ApiError(data.error.message, 502, data.error.code);
      yield data;
    }
  }
  throw unreachable();
}
