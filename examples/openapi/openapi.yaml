openapi: 3.1.1
info:
  title: Bookshop
  version: 1.0.0
  description: Press Authorize, and paste the key that the server printed.
servers:
  - url: /v1
security:
  - key: []
paths:
  /books:
    get:
      operationId: listBooks
      summary: List the books
      parameters:
        - name: limit
          in: query
          schema: { type: integer, minimum: 1, maximum: 100, default: 20 }
      responses:
        "200":
          description: The first books
          content:
            application/json:
              schema: { type: array, items: { $ref: "#/components/schemas/Book" } }
    post:
      operationId: addBook
      summary: Add a book
      security:
        - key: ["books:write"]
      requestBody:
        required: true
        content:
          application/json:
            schema: { $ref: "#/components/schemas/Book" }
      responses:
        "201": { $ref: "#/components/responses/Book" }
  /books/{id}:
    get:
      operationId: getBook
      summary: Get one book
      parameters:
        - { name: id, in: path, required: true, schema: { type: integer } }
      responses:
        "200": { $ref: "#/components/responses/Book" }
components:
  securitySchemes:
    key: { type: apiKey, in: header, name: X-API-Key }
  responses:
    Book:
      description: The book
      content:
        application/json:
          schema: { $ref: "#/components/schemas/Book" }
  schemas:
    Book:
      type: object
      required: [id, title]
      additionalProperties: false
      properties:
        id: { type: integer, readOnly: true }
        title: { type: string, minLength: 1, maxLength: 200 }
