import { open } from 'node:fs/promises';

const END_BYTES = 4_096;

/** How a file begins and ends, as latin1: enough to tell a dump's format, and whether it is whole. */
export async function fileEnds(path: string): Promise<{ head: string; tail: string }> {
  const file = await open(path);
  const read = async (position: number): Promise<string> => {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(END_BYTES), 0, END_BYTES, position);
    return buffer.toString('latin1', 0, bytesRead);
  };
  try {
    return { head: await read(0), tail: await read(Math.max((await file.stat()).size - END_BYTES, 0)) };
  } finally {
    await file.close();
  }
}
