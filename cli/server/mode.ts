/** Which halves a process runs: `up` is both. */
export type Mode = 'up' | 'proxy' | 'admin';
