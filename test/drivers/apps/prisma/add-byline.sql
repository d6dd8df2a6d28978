ALTER TABLE "notes" ADD COLUMN "byline" TEXT;
UPDATE "notes" SET "byline" = upper("author");
ALTER TABLE "notes" DROP COLUMN "author";
