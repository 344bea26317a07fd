// The token lasts as long as the tab, and goes only into a header: a browser would send a cookie for any site.

export const token = {
  get: () => sessionStorage.getItem("token"),
  set: (value) => sessionStorage.setItem("token", value),
  forget: () => sessionStorage.removeItem("token"),
};

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

const PATIENCE_MS = 6000;

async function ask(path, options = {}) {
  const headers = { "Content-Type": "application/json" };
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  const response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  const body = await response.json();
  if (!response.ok) throw new Refusal(response.status, body.detail);
  return { status: response.status, body };
}

export const getRun = async () => (await ask("api/run")).body;

export const getLoops = async () => new Map(Object.entries((await ask("api/loops")).body));

export const getHistory = async (name, span) =>
  (await ask(`api/history/${encodeURIComponent(name)}?span=${span}`)).body;

/** True once it has taken effect; false if it waits for a scan. */
export async function change(name, changes) {
  const options = { method: "PATCH", body: JSON.stringify(changes) };
  return (await ask(`api/loops/${encodeURIComponent(name)}`, options)).status === 200;
}
