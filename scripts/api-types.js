import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ensureBuild } from './compile.js';
import { ROOT } from './root.js';

const DOCUMENT = join(ROOT, 'dist/openapi.json');

/** The text of this build's OpenAPI document, which comes from the routes' own schemas. Tests check replies against its file. */
export async function ensureApiDocument() {
  await ensureBuild();
  if (!existsSync(DOCUMENT)) {
    const { describeApi } = await import('../dist/admin/http/openapi.js');
    const { withSystemRoutes } = await import('../dist/admin/http/system-routes.js');
    const { SUBJECTS } = await import('../dist/admin/subjects.js');
    writeFileSync(DOCUMENT, JSON.stringify(describeApi(withSystemRoutes(SUBJECTS))));
  }
  return readFileSync(DOCUMENT, 'utf8');
}

/** Writes the client's types. */
export async function generateApiTypes() {
  const document = await ensureApiDocument();
  const { default: openapiTypes, astToString } = await import('openapi-typescript');
  const types = await openapiTypes(document, { defaultNonNullable: false, emptyObjectsUnknown: true });
  writeFileSync(join(ROOT, 'shared/client/api.generated.ts'), astToString(types));
}
