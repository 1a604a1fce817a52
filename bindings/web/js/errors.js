// The errors, by cause. api.d.ts says when each is thrown.

// The names are spelt out, since a minifier renames classes.
export class CbpirError extends Error {
  name = "CbpirError";
}

export class UsageError extends CbpirError {
  name = "UsageError";
}

export class NetworkError extends CbpirError {
  name = "NetworkError";
}

export class TimeoutError extends NetworkError {
  name = "TimeoutError";
}

export class ServerError extends CbpirError {
  name = "ServerError";
  status = 0;
  kind = "";
}

export class OverQuotaError extends ServerError {
  name = "OverQuotaError";
}

export class ProtocolError extends CbpirError {
  name = "ProtocolError";
}

export class WrongAnswerError extends CbpirError {
  name = "WrongAnswerError";
}

export class UntrustedError extends CbpirError {
  name = "UntrustedError";
}

const CLASSES = {
  CbpirError,
  NetworkError,
  OverQuotaError,
  ProtocolError,
  RangeError,
  ServerError,
  TimeoutError,
  UntrustedError,
  UsageError,
  WrongAnswerError,
};

/**
 * An error as src/outcome.rs describes it.
 * @typedef {object} Failure
 * @property {keyof typeof CLASSES} name
 * @property {string} message
 * @property {{type: string, status: number} | null} problem
 */

/** @param {Failure} failure */
export function toError({ name, message, problem }) {
  const details = problem && { status: problem.status, kind: problem.type };
  return Object.assign(new CLASSES[name](message), details);
}
