// Requests to the service. Each has a time limit, and fails with a sentence that can be shown as it is.

import { keepToken, token } from "./token.js";

const READ_SECONDS = 20;
const ORDER_SECONDS = 30;
const DOWNLOAD_SECONDS = 600;

export class ServiceError extends Error {
  /** `status` is 0 if there was no answer. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export const sensorPath = (name, rest = "") => `sensors/${encodeURIComponent(name)}${rest}`;

let clockLead = 0;

/** The time by the service's clock, to a second or two. The browser's may be wrong. */
export const serviceTime = () => Date.now() / 1000 + clockLead;

async function request(path, query, limit, options, decode) {
  const given = Object.entries(query).filter(([, value]) => value != null);
  const sent = token();
  try {
    const response = await fetch(`api/v1/${path}${given.length ? `?${new URLSearchParams(given)}` : ""}`, {
      ...options,
      headers: { ...options.headers, ...(sent && { authorization: `Bearer ${sent}` }) },
      cache: "no-store",
      signal: AbortSignal.timeout(limit * 1000),
    });
    const dated = Date.parse(response.headers.get("date"));
    if (response.ok && dated) clockLead = (dated - Date.now()) / 1000;
    if (response.ok) return await decode(response);
    if (response.status === 401 && sent) {
      if (token() === sent) keepToken(null);
      throw new ServiceError("the token is wrong", 401);
    }
    const { detail } = await response.json().catch(() => ({}));
    if (detail) throw new ServiceError(String(detail), response.status);
    throw new ServiceError(`the service answers with error ${response.status}`, 0);
  } catch (error) {
    if (error instanceof ServiceError) throw error;
    const late = error.name === "TimeoutError" || error.name === "AbortError";
    throw new ServiceError(late ? "the service does not answer" : "the service cannot be reached", 0);
  }
}

export function read(path, query = {}, limit = READ_SECONDS) {
  return request(path, query, limit, {}, (response) => response.json());
}

export async function order(path, body, method = "POST") {
  const options = { method, body: JSON.stringify(body), headers: { "content-type": "application/json" } };
  try {
    return await request(path, {}, ORDER_SECONDS, options, (response) => response.json());
  } catch (error) {
    if (error.status === 0) error.message += ". It may have been done all the same: look at the events first";
    throw error;
  }
}

/** Fetched and not linked to, because a link can neither carry the token nor show a refusal. */
export async function downloadCsv(path, query, fileName) {
  const file = await request(path, { ...query, format: "csv" }, DOWNLOAD_SECONDS, {}, (reply) => reply.blob());
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(file), download: fileName });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
