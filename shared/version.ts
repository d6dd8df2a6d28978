import { createRequire } from 'node:module';

/** By the package's own name, which finds it from the source and from the build alike. */
export const VERSION: string = createRequire(import.meta.url)('tenantry/package.json').version;
