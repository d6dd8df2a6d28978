#!/usr/bin/env node
import { existsSync } from 'node:fs';

const main = new URL('../dist/cli/main.js', import.meta.url);
if (!existsSync(main)) {
  // An install from git with scripts turned off brings the sources alone.
  const { fail, ROOT } = await import('../scripts/root.js');
  const { ensureBuild } = await import('../scripts/compile.js');
  await ensureBuild().catch((error) =>
    fail(
      `Tenantry is not built, and could not build itself (${error.code ?? 'see above'}); run \`npm run build\` in ${ROOT}.`,
    ),
  );
}
await import(main.href);
