namespace db;

entity Customers {
  key ID         : String(100);
      city       : String(100);
      credit     : Integer;
      since      : Date;
      archived   : Boolean default false;
      modifiedAt : Timestamp @cds.on.insert: $now @cds.on.update: $now;
}

// What Freshet reads.
@path: '/shop'
service Shop {
  entity Customers as select from db.Customers excluding { archived } where archived = false;
}

// What the tests edit.
@path: '/office'
service Office {
  entity Customers as projection on db.Customers;
}
