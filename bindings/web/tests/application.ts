// Compiled, and never run: the declarations as an application sees them.

import { OverQuotaError, ServerError, UntrustedError, connect, type Progress } from "cbpir";

const client = await connect(new URL("https://pir.example"), {
  database: "callers",
  trust: "key",
  state: { list: async () => ["mark"], add: async () => {}, remove: () => {} },
  signal: AbortSignal.timeout(1000),
  onProgress: ({ done, total }: Progress) => done / total,
});
export const value: Uint8Array | null = await client.get("key");
export const record: BodyInit = await client.getIndex(5n);
export const snapshot: string | undefined = (await client.retrieveMany(["key", 5]))[0]?.stats.snapshot;
export const isBusy = (error: unknown): boolean => error instanceof ServerError && error.kind === "busy";
export const isVerified: boolean = (await client.retrieve("key")).stats.verified;
export const refusals: (typeof ServerError | typeof UntrustedError)[] = [OverQuotaError, UntrustedError];

// @ts-expect-error: a key may be absent.
(await client.get("key")).length;
// @ts-expect-error: a key is text.
await client.get(5);
// @ts-expect-error: there is no such option.
await connect("", { timout: 5 });
