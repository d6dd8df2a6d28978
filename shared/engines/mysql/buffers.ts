/** The most that a session may make any one of its buffers. */
export const MAX_BUFFER_BYTES = 256 << 20;
