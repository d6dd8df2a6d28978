/** Loading a thousand modules one by one is most of what a test file or a node costs to start. One file loads quickly. */
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { dirname, extname, join, relative, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { ROOT } from './root.js';

/** These find files of their own by their place in node_modules, or load only when asked for. */
const APART_FROM_NODE = ['libpg-query', 'pino', 'pino-pretty', 'pg-native', '@aws-sdk/*', 'typescript', 'jiti'];
const PACKAGES_IN_TESTS = /^(ajv|ajv-formats|kysely|zod)(\/|$)/;

/** Each module goes on finding the files beside it. The product's are in `dist/`. */
const keepPlaces = {
  name: 'keep-places',
  setup(build) {
    build.onLoad({ filter: /\.[jt]s$/ }, ({ path }) => {
      if (path.includes('/node_modules/')) return undefined;
      const name = relative(ROOT, path);
      const isProduct = /^(admin|certs|cli|proxy|shared)\//.test(name);
      const place = isProduct ? join(ROOT, 'dist', name.replace(/\.ts$/, '.js')) : path;
      const contents = readFileSync(path, 'utf8')
        .replaceAll('import.meta.url', JSON.stringify(pathToFileURL(place)))
        .replaceAll('import.meta.dirname', JSON.stringify(dirname(place)));
      return { contents, loader: extname(path).slice(1) };
    });
  },
};

const leavePackagesOut = {
  name: 'leave-packages-out',
  setup(build) {
    build.onResolve({ filter: /^[^./]/ }, ({ path, importer }) =>
      importer.includes('/node_modules/') || PACKAGES_IN_TESTS.test(path) ? undefined : { external: true },
    );
  },
};

const COMMON = {
  absWorkingDir: ROOT,
  bundle: true,
  format: 'esm',
  platform: 'node',
  target: 'node20',
  logLevel: 'silent',
  banner: { js: "const require = process.getBuiltinModule('module').createRequire(import.meta.url);" },
};

/** Bundles the built product, and gives a way to bundle each test. All of it goes when this process ends. */
export async function openBundles() {
  const { build } = await import('esbuild');
  // Inside the clone, where packages are found.
  mkdirSync(join(ROOT, '.tools'), { recursive: true });
  const folder = mkdtempSync(join(ROOT, '.tools/bundles-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  const node = join(folder, 'tenantry.js');
  const product = { entryPoints: { tenantry: 'dist/cli/main.js' }, external: APART_FROM_NODE, plugins: [keepPlaces] };
  // Split where the product loads late, so that a command of the API does not read the server's code.
  await build({ ...COMMON, ...product, splitting: true, outdir: folder });
  return {
    node,
    async test(file) {
      const outfile = join(folder, `${file.replaceAll('/', '-')}.js`);
      const plugins = [keepPlaces, leavePackagesOut];
      await build({
        ...COMMON,
        entryPoints: [resolve(file)],
        outfile,
        plugins,
        sourcemap: true,
        sourcesContent: false,
      });
      return outfile;
    },
  };
}
