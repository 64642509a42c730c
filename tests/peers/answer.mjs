import { createInterface } from "node:readline";

export const options = JSON.parse(process.argv[2]);

export async function answerWith(handler) {
  for await (const line of createInterface({ input: process.stdin })) {
    const answer = await handler(JSON.parse(line)).catch((error) => ({ error: error.message }));
    console.log(`answer ${JSON.stringify(answer)}`);
  }
  process.exit(0);
}
