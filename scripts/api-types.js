import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { ensureBuild } from './compile.js';
import { ROOT } from './root.js';

/** Writes the client's types from the OpenAPI document, which comes from the routes' own schemas. */
export async function generateApiTypes() {
  await ensureBuild();
  const { default: openapiTypes, astToString } = await import('openapi-typescript');
  const { describeApi } = await import('../dist/admin/http/openapi.js');
  const { withSystemRoutes } = await import('../dist/admin/http/system-routes.js');
  const { SUBJECTS } = await import('../dist/admin/subjects.js');
  const document = JSON.stringify(describeApi(withSystemRoutes(SUBJECTS)));
  const types = await openapiTypes(document, { defaultNonNullable: false, emptyObjectsUnknown: true });
  writeFileSync(join(ROOT, 'shared/client/api.generated.ts'), astToString(types));
}
